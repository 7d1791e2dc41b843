"""Every register address and bit that the board's C uses, against the chip makers' SVD files."""

import re
from pathlib import Path

import pytest
from cmsis_svd.parser import SVDParser

import firmware_bridge

BOARD = Path(firmware_bridge.__file__).parent / "c" / "boards" / "nucleo-f446re"
HEADERS = ("stm32f446.h", "cortex_m4.h")
# Where a name in the headers stands for several peripherals of the SVD, or for one that is called otherwise.
INSTANCES = {
    "GPIO": ["GPIOA", "GPIOB", "GPIOC"],
    "TIM": ["TIM1", "TIM2", "TIM3", "TIM4", "TIM5", "TIM8"],
    "TIM1_BDTR": ["TIM1", "TIM8"],
    "SYSTICK": ["SysTick"],
    "SCB": ["SystemControl"],
}


def defines(header):
    lines = re.findall(r"^#define (\w+) (.+)$", (BOARD / header).read_text(), re.MULTILINE)
    return [(name, int(value.removesuffix("u"), 0)) for name, value in lines]


@pytest.fixture(scope="module")
def peripherals():
    """ST's file omits the processor's own registers. Freescale's for another Cortex-M4F has them."""
    st = SVDParser.for_packaged_svd("STMicro", "STM32F446x.svd").get_device().peripherals
    other = SVDParser.for_packaged_svd("Freescale", "MK22F51212.svd").get_device().peripherals
    return {p.name: p for p in [*st, *(p for p in other if p.name in ("SysTick", "SystemControl"))]}


def look_up(peripheral, register_name, field_name):
    if register_name == "BASE":
        return peripheral.base_address
    if register_name == "IRQ":
        return next(i.value for i in peripheral.interrupts if i.name == peripheral.name)
    views = [r for r in peripheral.registers if register_name in r.name.split("_")]  # CCMR1_Input, DBGMCU_CR
    if field_name is None:
        (offset,) = {view.address_offset for view in views}
        return offset
    fields = [field for view in views for field in view.fields]
    # The SVD lists some fields bit by bit: PLLM0 to PLLM5.
    parts = [f for f in fields if f.name.removeprefix(f"{peripheral.name}_") == field_name]
    parts = parts or [f for f in fields if f.name[:-1] == field_name]
    assert parts, f"{peripheral.name} {register_name} has no {field_name}"
    return sum({(1 << part.bit_width) - 1 << part.bit_offset for part in parts})


@pytest.mark.parametrize("header", HEADERS)
def test_every_line_of_the_header_is_in_the_svd(header, peripherals):
    assert len(defines(header)) == (BOARD / header).read_text().count("#define") - 1  # all but the guard
    for name, value in defines(header):
        family, register, field = [*name.split("_"), None][:3]
        for instance in INSTANCES.get(f"{family}_{register}") or INSTANCES.get(family, [family]):
            assert value == look_up(peripherals[instance], register, field), f"{name} on {instance}"


def test_the_strides_that_the_drivers_compute_are_in_the_svd(peripherals):
    value = dict(defines("stm32f446.h"))
    for port in map(peripherals.get, INSTANCES["GPIO"]):
        for pin in range(16):
            assert look_up(port, "MODER", f"MODER{pin}") == value["GPIO_MODER_MODER0"] << 2 * pin
            assert look_up(port, "PUPDR", f"PUPDR{pin}") == value["GPIO_PUPDR_PUPDR0"] << 2 * pin
            assert look_up(port, "IDR", f"IDR{pin}") == value["GPIO_IDR_IDR0"] << pin
            assert look_up(port, "BSRR", f"BS{pin}") == value["GPIO_BSRR_BS0"] << pin
            assert look_up(port, "BSRR", f"BR{pin}") == value["GPIO_BSRR_BR0"] << pin
            half = "AFRL" if pin < 8 else "AFRH"
            assert look_up(port, half, f"{half}{pin}") == value["GPIO_AFRL_AFRL0"] << 4 * (pin % 8)
    for timer in map(peripherals.get, INSTANCES["TIM"]):
        for index in range(4):
            channel, mode = index + 1, f"CCMR{index // 2 + 1}"
            assert look_up(timer, f"CCR{channel}", None) == value["TIM_CCR1"] + 4 * index
            assert look_up(timer, "CCER", f"CC{channel}E") == value["TIM_CCER_CC1E"] << 4 * index
            assert look_up(timer, mode, f"OC{channel}M") == value["TIM_CCMR1_OC1M"] << 8 * (index % 2)
            assert look_up(timer, mode, f"OC{channel}PE") == value["TIM_CCMR1_OC1PE"] << 8 * (index % 2)
    assert (value["USART2_IRQ"] // 32, value["USART2_IRQ"] // 4) == (1, 9)  # ISER1 and IPR9


def test_no_other_file_names_a_register_by_number():
    for path in BOARD.glob("*.[ch]"):
        if path.name not in HEADERS:
            assert not re.search(r"0x(400|E00)[0-9A-F]{5}|AT\(\w+, *\d", path.read_text(), re.IGNORECASE), path.name
