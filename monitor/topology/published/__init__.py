"""The five papers' methods, each in a form that can be held beside its paper."""
