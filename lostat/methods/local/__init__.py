"""Local optimization-based inference (Xiong 2017).

LOCI is the local optimization-based confidence interval, and LOT the local optimization-based test.
Both take the worst case over trial points: values of θ near the fit, at which data sets are
simulated.
"""
