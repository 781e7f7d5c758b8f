if __name__ != "confseq.adapters":  # a second copy of a module would poison Numba's cache
    raise ImportError("Import this package as confseq.adapters, not by its folder's name.")
