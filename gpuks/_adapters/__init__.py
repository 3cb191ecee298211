"""scikit-learn and scanpy conventions on top of the public calls."""
