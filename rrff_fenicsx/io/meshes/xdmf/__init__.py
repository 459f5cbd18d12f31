"""The parts of XDMF: its links, its arrays, its tree of grids, and the cells of one grid."""
