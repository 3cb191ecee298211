"""What compiled CPU code is built from: the Numba decorator and explicit vectors."""
