"""A strict model of the STM32F446 around Unicorn's Cortex-M4.

Its addresses and bits are written apart from the firmware's, and it raises ChipError wherever the real chip would
silently do nothing: a peripheral without its clock, a signal without its pin, a float without the FPU.
"""
