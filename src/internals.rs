//! For the fuzz targets and the benchmarks.
