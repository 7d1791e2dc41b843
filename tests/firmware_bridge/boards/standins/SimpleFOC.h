#pragma once
#include "Arduino.h"

#define _2PI 6.28318530718f
enum { AS5147_SPI };
enum class TorqueControlType { voltage, foc_current };
enum class MotionControlType { velocity, torque };

struct MagneticSensorSPI {
    double turns = 0;
    MagneticSensorSPI(int, int) {}
    void init() {}
    void update() { turns = world.turns; }
    float getMechanicalAngle() { return (turns - floor(turns)) * _2PI; }
    int32_t getFullRotations() { return floor(turns); }
};

struct BLDCDriver3PWM {
    float voltage_power_supply = 0;
    BLDCDriver3PWM(int, int, int, int) {}
    int init() { return 1; }
};

struct InlineCurrentSense {
    InlineCurrentSense(float, float, int, int) {}
    void linkDriver(BLDCDriver3PWM *) {}
    int init() { return 1; }
};

// A motor of 0.05 N m / A.
struct BLDCMotor {
    TorqueControlType torque_controller = TorqueControlType::voltage;
    MotionControlType controller = MotionControlType::velocity;
    float current_limit = 2, amps = 0;
    int8_t enabled = 0;
    explicit BLDCMotor(int) {}
    void linkSensor(MagneticSensorSPI *) {}
    void linkDriver(BLDCDriver3PWM *) {}
    void linkCurrentSense(InlineCurrentSense *) {}
    void init() { enable(); }
    int initFOC() { return torque_controller == TorqueControlType::foc_current && controller == MotionControlType::torque; }
    void enable() { world.motor_on = enabled = 1; }
    void disable() { world.motor_on = enabled = 0; }
    void move(float target) { amps = enabled ? fminf(fmaxf(target, -current_limit), current_limit) : amps; }
    void loopFOC() { world.torque = 0.05f * amps; }
};
