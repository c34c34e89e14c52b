"""The features φ(O) and ψ(Z) that the bridges and their adversaries read. `encoding.py` puts them together."""
