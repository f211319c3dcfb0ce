"""Zhao and Luo's likelihoods and wild bootstrap."""
