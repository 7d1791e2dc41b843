#pragma once
#include "esp_system.h"

enum { ESP_PARTITION_TYPE_DATA, ESP_PARTITION_SUBTYPE_DATA_SPIFFS };

struct esp_partition_t {
    uint32_t size;
};

inline const esp_partition_t *esp_partition_find_first(int, int, const char *) { return new esp_partition_t{sizeof world.flash}; }

inline int esp_partition_read(const esp_partition_t *, size_t at, void *bytes, size_t count)
{
    memcpy(bytes, world.flash + at, count);
    return ESP_OK;
}

inline void esp_partition_write(const esp_partition_t *, size_t at, const uint8_t *bytes, size_t count)
{
    world.flash_writes++;
    while (count--) {
        world.flash[at++] &= *bytes++;
    }
}

inline void esp_partition_erase_range(const esp_partition_t *, size_t at, size_t count) { memset(world.flash + at, 0xFF, count); }
