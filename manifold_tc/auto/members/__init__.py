"""The members of the blend, in a folder for each kind of data, and the wrappers that fit any."""
