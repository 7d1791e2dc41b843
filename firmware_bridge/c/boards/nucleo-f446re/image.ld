/* The image gets the four 16 KB sectors and all the RAM: linking fails if it outgrows them.
 * The sectors above hold the stored controllers. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x08000000, LENGTH = 64K
    RAM (rwx) : ORIGIN = 0x20000000, LENGTH = 128K
}

ENTRY(reset)

SECTIONS
{
    .vectors : { KEEP(*(.vectors)) } > FLASH
    .text : { *(.text .text.*) *(.rodata .rodata.*) . = ALIGN(8); } > FLASH

    /* Lowest in RAM, so that an overflow faults and cannot overwrite the controller. */
    .stack (NOLOAD) : { . += 8K; stack_top = .; } > RAM
    .data : ALIGN(8) { data_start = .; *(.ram_code) *(.data .data.*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    .bss (NOLOAD) : { bss_start = .; *(.bss .bss.* COMMON) . = ALIGN(8); bss_end = .; } > RAM AT > RAM
    data_in_flash = LOADADDR(.data);

    /DISCARD/ : { *(.ARM.exidx*) *(.ARM.extab*) }
}
