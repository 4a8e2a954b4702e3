"""The PostgreSQL driver. Importing it needs psycopg, so it is imported only when a store names it."""

from xmlpipeline.journal.postgres.driver import PostgresDriver, prepare_schema

__all__ = ["PostgresDriver", "prepare_schema"]
