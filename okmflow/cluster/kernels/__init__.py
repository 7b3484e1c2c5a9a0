"""The compiled part of the algorithm. Imported only to compile it: see `okmflow.cluster.native`."""
