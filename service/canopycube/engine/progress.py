"""How a run reports to whoever started it."""


class Progress:
    """Hears nothing and never cancels. Override the methods that matter to you."""

    def cluster_ready(self, dashboard: str | None) -> None:
        """The tasks are about to go out."""

    def expect(self, stage: str, to_run: int, reused: int) -> None:
        """A stage's task counts. They are given again, counting from zero, after damaged scenes are dropped."""

    def advance(self, stage: str) -> None:
        """One task of the stage has finished."""

    def note(self, message: str) -> None:
        """Something that the user may want to know at once."""

    def is_cancelled(self) -> bool:
        """Asked about once a second; True stops the run with CancelledError."""
        return False
