"""The mode of the whole path, whether other modes carry mass, and the guide that is built about it."""
