"""The paper's equations in numpy, independent of the C++ filter."""
