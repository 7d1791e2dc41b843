#pragma once
#include "esp_system.h"

struct esp_task_wdt_config_t {
    uint32_t timeout_ms;
    bool trigger_panic;
};

inline bool watched = false;
inline int esp_task_wdt_init(const esp_task_wdt_config_t *) { return ESP_FAIL; }
inline int esp_task_wdt_status(void *) { return watched ? ESP_OK : ESP_FAIL; }
inline void esp_task_wdt_add(void *) { watched = true; }
inline void esp_task_wdt_reset() { world.fed_us = watched ? world.microseconds : 0; }

inline int esp_task_wdt_reconfigure(const esp_task_wdt_config_t *config)
{
    world.watchdog_ms = config->trigger_panic ? config->timeout_ms : 0;
    return ESP_OK;
}
