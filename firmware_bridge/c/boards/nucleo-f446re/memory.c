/* The compiler's own versions move a byte at a time. The Cortex-M4 moves words, aligned or not. */
#include <stddef.h>
#include <stdint.h>

typedef uint32_t __attribute__((aligned(1), may_alias)) word;

/* Or the compiler would turn these loops into calls of themselves. */
#define AS_WRITTEN __attribute__((no_builtin))

AS_WRITTEN void *memcpy(void *restrict to, const void *restrict from, size_t count)
{
    uint8_t *out = to;
    const uint8_t *in = from;

    for (; count >= sizeof(word); count -= sizeof(word), out += sizeof(word), in += sizeof(word)) {
        *(word *)out = *(const word *)in;
    }
    for (; count > 0u; count--) {
        *out++ = *in++;
    }
    return to;
}

AS_WRITTEN void *memset(void *to, int value, size_t count)
{
    uint8_t *out = to;

    for (; count >= sizeof(word); count -= sizeof(word), out += sizeof(word)) {
        *(word *)out = (uint8_t)value * 0x01010101u;
    }
    for (; count > 0u; count--) {
        *out++ = (uint8_t)value;
    }
    return to;
}
