"""`pymamodels watch`."""

from contextlib import suppress
from pathlib import Path

import click


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="Where to listen."
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8050,
    show_default=True,
    help="0 takes any free one.",
)
def watch(folder: Path, host: str, port: int) -> None:
    """Serve a read-only page that follows the `operate` or `run` which writes to FOLDER."""
    from pymamodels.watching.server import WatchServer

    with WatchServer(folder, host, port) as server, suppress(KeyboardInterrupt):
        if not server.is_private:
            click.echo("Anyone who can reach this address can read the page.", err=True)
        click.echo(f"Open {server.url} and end this with Ctrl-C.")
        server.serve_forever()
