"""The bridge between the kernel, which runs on trio, and users' asyncio code. Nothing else imports asyncio.

From trio to asyncio, for `loop: asyncio`: `loop` is the event loop and its thread, `context` is what a
handler gets there, and `step` runs the handler and its calls. A step's two sides talk through a `link`,
`timers` lets a replay see its timeouts, and `clock` keeps a virtual clock from jumping meanwhile.

From asyncio or plain code to trio, `trio_thread` carries the calls: those of a program that embeds an
organism by way of a `proxy`, and the client's by way of its `methods`.
"""
