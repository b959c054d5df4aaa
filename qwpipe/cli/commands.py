"""The ``qwpipe`` command. Each subcommand builds a pipeline and hands it to the runner.

The numerical libraries are imported inside the commands, so that ``--help`` answers at once.
"""

import gc
import json
import logging
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

from qwpipe._version import __version__
from qwpipe.errors import QwpipeError

_USUAL_COLLECTION = gc.get_threshold()

app = typer.Typer(
    help="Directional wavelet-packet restoration of seismic and hyperspectral stacks of any size.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

PipelineFile = Annotated[str, typer.Argument(metavar="PIPELINE", help="A YAML file.")]
In = Annotated[str, typer.Argument(metavar="IN", help="A file or a Zarr store.")]
Out = Annotated[str, typer.Argument(metavar="OUT", help="The output; its suffix chooses the format.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Change a key of the pipeline. Repeatable."),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Tiles to work on at once.  [default: the cores]")]
Memory = Annotated[str | None, typer.Option(metavar="SIZE", help="The memory limit, such as 2GB.")]
Scheduler = Annotated[str | None, typer.Option(metavar="S", help="threads, processes, or tcp://host:8786.")]
Dims = Annotated[
    str | None, typer.Option(metavar="A,B", help="The dimensions to work over.  [default: the last three]")
]
Keys = Annotated[
    str | None,
    typer.Option(
        metavar="BYTE,BYTE",
        help="SEG-Y: the header bytes of inline, crossline and offset; or name=BYTE pairs; or none.",
    ),
]
Variable = Annotated[str | None, typer.Option(metavar="NAME", help="Zarr, NetCDF, HDF5: the array to read.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier outputs once the new ones are whole.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"qwpipe {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    pipeline: PipelineFile,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    preview: Annotated[
        bool, typer.Option("--preview", help="Run a few central tiles, and write only a report.")
    ] = False,
    region: Annotated[
        str | None, typer.Option(metavar="DIM=FIRST:LAST,...", help="Preview this region instead.")
    ] = None,
    sweep: Annotated[str | None, typer.Option(metavar="KEY=A,B,C", help="Preview each value, side by side.")] = None,
    report: Annotated[
        str | None, typer.Option(metavar="PATH", help="The preview's page.  [default: PIPELINE-preview.html]")
    ] = None,
) -> None:
    """Run a pipeline. Repeating an interrupted command resumes it.

    \b
    Examples:
      qwpipe run survey.yaml --set denoise.strength=1.2 --memory 4GB
      qwpipe run survey.yaml --sweep denoise.strength=0.8,1,1.3 --region time=1000:2000
    """
    execution = {"workers": workers, "memory": memory, "scheduler": scheduler}
    if not (preview or region or sweep):
        if report:
            raise QwpipeError("--report names the page of a preview; add --preview, or give the pipeline a report step")
        _execute(pipeline, overrides, overwrite, **execution)
        return
    from qwpipe.pipeline import runner
    from qwpipe.pipeline.document import parse_value
    from qwpipe.pipeline.preview import preview as try_out

    parts = (item.partition("=") for item in _names(region) or ())
    box = {dim: [parse_value(end, "--region") for end in (ends.split(":") * 2)[:2]] for dim, _, ends in parts}
    try_out(runner.prepare(pipeline, overrides or (), **execution), _progress(), region=box, sweep=sweep, path=report)


@app.command()
def plan(
    pipeline: PipelineFile,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Check a pipeline, and show its tiles, passes, memory and output sizes.

    \b
    Example:
      qwpipe plan survey.yaml --memory 2GB
    """
    from qwpipe.pipeline import builder, planner, runner

    document = runner.prepare(pipeline, overrides or (), workers=workers, memory=memory, scheduler=scheduler)
    built = builder.build(document, overwrite=overwrite)
    built.check()
    print(planner.describe_plan(built))


@app.command()
def schema() -> None:
    """Print the JSON Schema of pipeline files, for editors.

    \b
    Example:
      qwpipe schema > qwpipe.schema.json
    """
    from qwpipe.pipeline.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


@app.command()
def denoise(
    source: In,
    out: Out,
    strength: Annotated[float | None, typer.Option(help="Above 1 removes more.  [default: 1]")] = None,
    quality: Annotated[str | None, typer.Option(metavar="best|fast", help="[default: best]")] = None,
    sigma: Annotated[float | None, typer.Option(help="The deviation of white noise.  [default: estimated]")] = None,
    method: Annotated[
        str | None, typer.Option(metavar="directional|subspace", help="[default: subspace for many channels]")
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="global|local", help="local: the noise varies, as with depth.")
    ] = None,
    removed: Annotated[str | None, typer.Option(metavar="PATH", help="Also save what was removed.")] = None,
    dims: Dims = None,
    keys: Keys = None,
    variable: Variable = None,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Remove random noise from a survey or a scene.

    \b
    Examples:
      qwpipe denoise survey.sgy clean.sgy --removed noise.sgy
      qwpipe denoise scene.hdr clean.hdr --strength 1.2
    """
    step = _given(
        strength=strength, quality=quality, sigma=sigma, method=method, noise=noise, removed=removed, dims=_names(dims)
    )
    pipeline = {"source": _source(source, keys, variable), "steps": [{"denoise": step}, {"save": out}]}
    _execute(pipeline, overrides, overwrite, workers=workers, memory=memory, scheduler=scheduler)


@app.command()
def inpaint(
    source: In,
    out: Out,
    mask: Annotated[
        str | None, typer.Option(metavar="PATH", help="A file that is nonzero where data is missing.")
    ] = None,
    sigma: Annotated[
        str | None, typer.Option(metavar="NUMBER|auto", help="Noise to remove from the known samples too.")
    ] = None,
    outside: Annotated[bool, typer.Option("--outside", help="Also fill outside the survey's outline.")] = False,
    dims: Dims = None,
    keys: Keys = None,
    variable: Variable = None,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Fill dead traces, missing pixels, stripes and gaps.

    \b
    Example:
      qwpipe inpaint survey.sgy filled.sgy
    """
    from qwpipe.pipeline.document import parse_value

    step = _given(mask=mask, sigma=sigma and parse_value(sigma, "--sigma"), outside=outside, dims=_names(dims))
    pipeline = {"source": _source(source, keys, variable), "steps": [{"inpaint": step}, {"save": out}]}
    _execute(pipeline, overrides, overwrite, workers=workers, memory=memory, scheduler=scheduler)


@app.command()
def convert(
    source: In,
    out: Out,
    keys: Keys = None,
    variable: Variable = None,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Change the format, keeping headers and coordinates. Zarr gets chunks that suit the tiles.

    \b
    Examples:
      qwpipe convert survey.sgy survey.zarr --keys 9,21
      qwpipe convert cube.bin cube.zarr --set source.shape=[200,300,500] --set source.dtype=float32
    """
    pipeline = {"source": _source(source, keys, variable), "steps": [{"save": out}]}
    _execute(pipeline, overrides, overwrite, workers=workers, memory=memory, scheduler=scheduler)


@app.command()
def info(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A file or a Zarr store.")],
    keys: Keys = None,
    variable: Variable = None,
    overrides: Overrides = None,
) -> None:
    """Describe a file: dimensions, geometry, statistics, history, and for SEG-Y its headers.

    \b
    Example:
      qwpipe info survey.sgy
    """
    from qwpipe.api.describing import describe
    from qwpipe.pipeline import runner, schema

    document = runner.prepare({"source": _source(file, keys, variable), "steps": ["inverse"]}, overrides or ())
    print(describe(schema.validate(document).source.given()))


@app.command()
def report(
    before: Annotated[str, typer.Argument(metavar="BEFORE", help="The input.")],
    after: Annotated[str, typer.Argument(metavar="AFTER", help="The output.")],
    out: Annotated[str, typer.Argument(metavar="OUT.html", help="The page to write.")],
    truth: Annotated[str | None, typer.Option(metavar="PATH", help="The clean data, for SNR, PSNR and SSIM.")] = None,
    keys: Keys = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a QC page: input, output and removed part, spectra, and leaked signal.

    \b
    Example:
      qwpipe report survey.sgy clean.sgy qc.html
    """
    from qwpipe.api.files import read
    from qwpipe.report.page import write_report

    paths = (before, after, truth)
    first, second, clean = (
        read(**_source(p, keys, None)) if p and keys and not p.endswith(".zarr") else p for p in paths
    )
    write_report(first, second, out, truth=clean, overwrite=overwrite)
    print(f"Report: {out}")


@app.command()
def synth(
    kind: Annotated[
        str, typer.Argument(metavar="KIND", help="seismic or hyperspectral, or a recipe file from datasets/.")
    ],
    out: Out,
    shape: Annotated[str | None, typer.Option(metavar="N,N,N", help="The lengths of the dimensions.")] = None,
    noise: Annotated[float | None, typer.Option(help="The noise's standard deviation; 0 gives the truth.")] = None,
    dead: Annotated[float | None, typer.Option(help="The fraction of dead traces.")] = None,
    seed: Annotated[int | None, typer.Option(help="Decides the geology and the noise.")] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a synthetic stack with known truth.

    \b
    Example:
      qwpipe synth seismic cube.zarr --shape 128,128,512 --noise 0.5
    """
    from qwpipe.pipeline.document import load

    recipe = load(kind).data if kind.lower().endswith((".yaml", ".yml")) else {"kind": kind}
    lengths = [int(n) if n.strip().isdecimal() else n for n in shape.replace("x", ",").split(",")] if shape else None
    recipe |= _given(shape=lengths, noise=noise, dead=dead, seed=seed)
    pipeline = {"source": {"synthetic": recipe}, "steps": [{"save": out}]}
    _execute(pipeline, overrides, overwrite, workers=workers, memory=memory, scheduler=scheduler)


def _source(path: str, keys: str | None, variable: str | None) -> dict[str, Any]:
    words = None
    if keys is not None:
        items = [] if keys.lower() == "none" else [item.rpartition("=") for item in _names(keys) or ()]
        usual = iter(("inline", "crossline", "offset"))
        words = {name or next(usual, byte): int(byte) if byte.isdecimal() else byte for name, _, byte in items}
    return _given(path=path, keys=words, variable=variable)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _progress() -> Any:
    from qwpipe.execution.progress import Bar, Progress

    return Bar() if sys.stderr.isatty() else Progress()


def _execute(pipeline: Any, overrides: list[str] | None, overwrite: bool, **execution: Any) -> None:
    from qwpipe.pipeline import builder, runner

    built = builder.build(runner.prepare(pipeline, overrides or (), **execution), overwrite=overwrite)
    gc.freeze()
    gc.set_threshold(*_USUAL_COLLECTION)
    # A batch system's SIGTERM, like Ctrl-C, gets the chance to record the last tiles.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        runner.execute(built, _progress())
    except KeyboardInterrupt:
        print("Interrupted; repeat the command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None


def main() -> None:
    log = logging.getLogger("qwpipe")
    log.addHandler(logging.StreamHandler(sys.stdout))
    log.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    # Searching the libraries' objects for garbage, as they load and at the exit, would take a quarter of the start-up.
    gc.set_threshold(10**6)
    try:
        app(prog_name="qwpipe")
    except QwpipeError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.freeze()
