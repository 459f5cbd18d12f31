"""Arrays in NumPy, MATLAB and HDF5 files: their axes and their points."""
