"""Each version names its connections after itself, and notes how many steps were using what it closes."""

import asyncio
import os
from pathlib import Path

import aiohttp
import asyncpg
from sqlalchemy import text
from sqlalchemy.ext.asyncio import create_async_engine

from xmlpipeline import Context

NAME = "shop 1"
QUERY = "SELECT current_setting('application_name') FROM pg_sleep(0.005)"


class Steps:
    running = 0


def closing(what):
    with Path(__file__).with_name("closed").open("a") as file:
        print(f"{NAME} {what}: {Steps.running} in use", file=file)


async def open_pool():
    settings = {"server_settings": {"application_name": NAME}, "min_size": 1, "max_size": 3}
    async with asyncpg.create_pool(os.environ["SHOP_DATABASE"], **settings) as pool:
        yield pool
        closing("pool")


async def open_engine():
    url = os.environ["SHOP_DATABASE"].replace("postgresql:", "postgresql+asyncpg:")
    settings = {"server_settings": {"application_name": NAME}}
    engine = create_async_engine(url, connect_args=settings, pool_size=3, max_overflow=0)
    yield engine
    closing("engine")
    await engine.dispose()


async def open_session():
    async with aiohttp.ClientSession(f"{os.environ['SUPPLIER_URL']}/{NAME.replace(' ', '-')}/") as session:
        yield session
        closing("http")


async def order(sku: str, ctx: Context) -> list[str]:
    async def by_sqlalchemy():
        async with ctx.resource("engine").connect() as connection:
            return await connection.scalar(text(QUERY))

    async def by_aiohttp():
        async with ctx.resource("http").get(sku) as response:
            return await response.text()

    Steps.running += 1
    try:
        await ctx.sleep(0.05)  # So that each reload comes in the middle of some steps.
        found = ctx.resource("pool").fetchval(QUERY), ctx.once("query", by_sqlalchemy), by_aiohttp()
        return [NAME, *await asyncio.gather(*found)]
    finally:
        Steps.running -= 1
