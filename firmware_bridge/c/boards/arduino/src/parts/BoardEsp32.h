// A dual-core ESP32 under version 3 of its Arduino core. Controllers are stored in the partition meant for SPIFFS.
#pragma once
#include <esp_partition.h>
#include <esp_system.h>
#include <esp_task_wdt.h>

#if ESP_ARDUINO_VERSION_MAJOR < 3
#error "This sketch needs version 3 or later of the ESP32's Arduino core."
#endif
#if CONFIG_FREERTOS_UNICORE
#error "On a single core, Arduino pauses loop() for 5 ms in every 2 s, which would make a tick late."
#endif

namespace board {

constexpr uint32_t SLOT_BYTES = 0x10000;
constexpr uint32_t LONGEST_ERASE_MS = 4000;
constexpr size_t LINK_BUFFER_BYTES = 1024;

inline const esp_partition_t *partition = nullptr;

inline void beginLink()
{
    Serial.setRxBufferSize(LINK_BUFFER_BYTES);
    Serial.setTxBufferSize(LINK_BUFFER_BYTES);
    Serial.begin(UPRIGHT_BAUD);
}

inline bool beginPwm(int pin, uint32_t hz) { return ledcAttach(pin, hz, UPRIGHT_PWM_BITS); }
inline void writePwm(int pin, uint16_t counts) { ledcWrite(pin, counts); }

inline bool beginTimer(uint32_t hz, void (*handler)())
{
    constexpr uint32_t CLOCK_HZ = 1000000;
    hw_timer_t *timer = timerBegin(CLOCK_HZ);
    if (timer) {
        timerAttachInterrupt(timer, handler);
        timerAlarm(timer, CLOCK_HZ / hz, true, 0);
    }
    return timer != nullptr;
}

inline void setWatchdog(uint32_t ms)
{
    esp_task_wdt_config_t config = {};
    config.timeout_ms = ms;
    config.trigger_panic = true;
    if (esp_task_wdt_reconfigure(&config) != ESP_OK) {
        esp_task_wdt_init(&config);
    }
    if (esp_task_wdt_status(nullptr) != ESP_OK) {
        esp_task_wdt_add(nullptr);
    }
}

inline void feedWatchdog() { esp_task_wdt_reset(); }

inline bool wasResetByWatchdog()
{
    const esp_reset_reason_t reason = esp_reset_reason();
    return reason == ESP_RST_TASK_WDT || reason == ESP_RST_INT_WDT || reason == ESP_RST_PANIC;
}

inline bool findFlash()
{
    partition = esp_partition_find_first(ESP_PARTITION_TYPE_DATA, ESP_PARTITION_SUBTYPE_DATA_SPIFFS, nullptr);
    return partition && partition->size >= 2 * SLOT_BYTES;
}

inline void readFlash(unsigned slot, uint32_t offset, uint8_t *bytes, uint32_t count)
{
    if (esp_partition_read(partition, slot * SLOT_BYTES + offset, bytes, count) != ESP_OK) {
        memset(bytes, 0, count);
    }
}

inline void programFlash(unsigned slot, uint32_t offset, const uint8_t *bytes)
{
    esp_partition_write(partition, slot * SLOT_BYTES + offset, bytes, UPRIGHT_PROGRAM_BYTES);
}

inline void eraseFlash(unsigned slot) { esp_partition_erase_range(partition, slot * SLOT_BYTES, SLOT_BYTES); }

} // namespace board
