#pragma once
#include "Arduino.h"

enum { ESP_OK, ESP_FAIL };
enum esp_reset_reason_t { ESP_RST_POWERON, ESP_RST_TASK_WDT, ESP_RST_INT_WDT, ESP_RST_PANIC };
inline esp_reset_reason_t esp_reset_reason() { return world.bitten ? ESP_RST_TASK_WDT : ESP_RST_POWERON; }
