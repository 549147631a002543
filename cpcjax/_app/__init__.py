"""The command: arguments, studies, tables and figures."""
