#pragma once
#include "Arduino.h"

enum { CAN1, RX_SIZE_256, TX_SIZE_16 };
struct CAN_message_t {};

struct FlexCAN_T4_Base {
    void (*handler)(const CAN_message_t &) = nullptr;
};

template <int, int, int> struct FlexCAN_T4 : FlexCAN_T4_Base {
    void begin() {}
    void setBaudRate(uint32_t) {}
    void setMaxMB(uint8_t) {}
    void enableFIFO() {}
    void enableFIFOInterrupt() {}
    void onReceive(void (*given)(const CAN_message_t &)) { handler = given; }
};
