"""`python -m nbart` is the `nbart` command."""

from nbart.cli import main

main(prog_name="nbart")
