"""Running a command in this process."""

from click.testing import CliRunner, Result

from nbart.cli import main


def nbart(*words: object) -> Result:
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
