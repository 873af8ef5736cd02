"""The paper's experiments, and BiMark beside other watermarks."""
