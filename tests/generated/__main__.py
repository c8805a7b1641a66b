"""Check a range of seeds: `python -m tests.generated FIRST LAST`."""

import sys
import time
from collections import Counter

import click

from tests.generated.properties import examine


@click.command()
@click.argument("first", type=click.IntRange(min=0))
@click.argument("last", type=click.IntRange(min=0))
@click.option("--learners", is_flag=True, help="Use the default learners in every property.")
@click.option("--verbose", is_flag=True, help="Also print the seeds that pass.")
def main(first, last, learners, verbose):
    """Check the seeds from FIRST to LAST, both included. The exit code is 1 after any finding."""
    if last < first:
        raise click.BadParameter("LAST must not be below FIRST.")
    checked, found, seconds = Counter(), Counter(), Counter()
    for seed in range(first, last + 1):
        began = time.process_time()
        outcome = examine(seed, learners)
        checked[outcome.property] += 1
        found[outcome.property] += bool(outcome.finding)
        seconds[outcome.property] += time.process_time() - began
        if outcome.finding or verbose:
            label = f"seed {seed}" + " --learners" * learners
            click.echo(f"{label} {outcome.property}: {outcome.finding or 'holds'} | {outcome.case}")
    click.echo(f"\n{'property':24} {'seeds':>6} {'findings':>9} {'CPU seconds':>12}")
    rows = {name: (checked[name], found[name], seconds[name]) for name in checked}
    rows["all"] = checked.total(), found.total(), seconds.total()
    for name, (seeds, findings, spent) in rows.items():
        click.echo(f"{name:24} {seeds:6} {findings:9} {spent:12.1f}")
    sys.exit(1 if found.total() else 0)


if __name__ == "__main__":
    main()
