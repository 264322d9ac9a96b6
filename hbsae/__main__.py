from hbsae.cli.main import app

app(prog_name="hbsae")
