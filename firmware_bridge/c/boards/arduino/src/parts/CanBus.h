// The board's CAN controller at 1 Mbit/s, as ODriveArduino wants it. The rig defines onCanMessage.
#pragma once
#include <ODriveCAN.h> // first: FlexCAN_T4 has a macro, CAN_ERROR_BUS_OFF, that would break ODriveEnums.h

#if defined(__IMXRT1062__)
#include <FlexCAN_T4.h>
#include <ODriveFlexCAN.hpp>

void onCanMessage(const CanMsg &message);
inline FlexCAN_T4<CAN1, RX_SIZE_256, TX_SIZE_16> canBus;

// CAN1 has its own pins.
inline bool beginCanBus(int, int)
{
    canBus.begin();
    canBus.setBaudRate(1000000);
    canBus.setMaxMB(16);
    canBus.enableFIFO();
    canBus.enableFIFOInterrupt();
    canBus.onReceive(onCanMessage);
    return true;
}

#elif defined(ARDUINO_ARCH_STM32)
#include <STM32_CAN.h>

#include <ODriveSTM32CAN.hpp>

inline STM32_CAN canBus(PA_11, PA_12);

inline bool beginCanBus(int, int)
{
    canBus.begin(true); // a frame that loses the bus to another is sent again
    canBus.setBaudRate(1000000);
    return true;
}

#else
#include <ODriveESP32TWAI.hpp>

inline ESP32TWAIIntf canBus;

inline bool beginCanBus(int tx, int rx)
{
    const twai_general_config_t general =
        TWAI_GENERAL_CONFIG_DEFAULT(static_cast<gpio_num_t>(tx), static_cast<gpio_num_t>(rx), TWAI_MODE_NORMAL);
    const twai_timing_config_t timing = TWAI_TIMING_CONFIG_1MBITS();
    const twai_filter_config_t filter = TWAI_FILTER_CONFIG_ACCEPT_ALL();
    return twai_driver_install(&general, &timing, &filter) == ESP_OK && twai_start() == ESP_OK;
}
#endif
