"""A preservation service by ETSI TS 119 512, in front of a SIRF container."""
