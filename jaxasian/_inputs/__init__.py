"""Import paths that the manual of release 0.1 showed. New code uses `jaxasian.extend`."""
