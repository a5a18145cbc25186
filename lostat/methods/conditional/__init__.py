"""Inference on regression coefficients given the residuals (Ho and Lee 2008).

The pivot T is (estimate − β), over σ̂ if the errors have an unknown scale σ. S is then σ̂/σ.
"""
