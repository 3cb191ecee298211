"""The paper's experiments at full size, with repeated seeds. `python -m bench.paper` writes docs/paper.md."""
