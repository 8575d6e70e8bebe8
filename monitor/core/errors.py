"""The one error that is the user's to mend."""


class InputError(ValueError):
    """A file, a configuration or a call is wrong. Each of `problems` names its place and its cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)
