"""Smart meters' readings with their own stamps, and how they are brought to common intervals."""
