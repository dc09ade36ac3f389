"""The interfaces of the Finnish Digital Preservation Service, in front of a container."""
