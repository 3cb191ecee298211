"""The drawing behind `gpuks.plot` and the command line's page."""
