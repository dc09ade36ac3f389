"""SIRF containers on CDMI servers (ISO/IEC 17826), in the 1.x and 2.0 dialects."""
