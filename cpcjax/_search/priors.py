"""The former home of SafeOpt's priors."""

from cpcjax._search.safeopt.priors import smooth_prior

__all__ = ["smooth_prior"]
