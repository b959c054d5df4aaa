from qwpipe.cli import app


def command(line):
    app.main(line.split(), standalone_mode=False)
