"""One file format a module. Each reads into `Contents` and writes from it."""
