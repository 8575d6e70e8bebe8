"""Which change explains the residuals: `evaluation.rank_hypotheses` tests them all, and `localization` says when."""
