"""Thin adapters for released modules that the product no longer uses. base/moved.py leads here."""
