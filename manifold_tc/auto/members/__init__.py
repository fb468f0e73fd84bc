"""The models that the automatic method blends, one in each file.

`plan` says in what order they are tried. `sampling` and `named_method` hold what several share.
"""
