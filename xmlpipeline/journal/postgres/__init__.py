"""The PostgreSQL driver. Importing it needs psycopg, so it is imported only when a store names it."""

from xmlpipeline.journal.postgres.driver import PostgresDriver

__all__ = ["PostgresDriver"]
