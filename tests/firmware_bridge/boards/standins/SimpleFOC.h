#pragma once
#include "Arduino.h"

#define _2PI 6.28318530718f
#define NOT_SET -12345.0f
#define _isset(value) ((value) != NOT_SET)
enum { AS5048_SPI, AS5600_I2C };
enum class Pullup { USE_EXTERN, USE_INTERN };
enum Direction { CW = 1, CCW = -1, UNKNOWN = 0 };
enum class TorqueControlType { voltage, estimated_current, foc_current };
enum class MotionControlType { velocity, torque };

inline struct {
    void setClock(uint32_t) {}
    void beginTransmission(uint8_t) {}
    void write(uint8_t) {}
    int endTransmission(bool = true) { return world.unplugged; }
    int requestFrom(uint8_t, uint8_t count) { return count; }
    int read() { return 0x20; }
} Wire;

struct Sensor {
    double turns = 0, origin = 0;
    uint8_t currWireError = 0;
    void init() { origin = floor(world.turns); }
    void update() { turns = world.turns - origin, currWireError = world.unplugged; }
    float getMechanicalAngle() { return (turns - floor(turns)) * _2PI; }
    int32_t getFullRotations() { return floor(turns); }
};

struct MagneticSensorSPI : Sensor {
    MagneticSensorSPI(int, int) {}
};

struct MagneticSensorI2C : Sensor {
    explicit MagneticSensorI2C(int) {}
};

struct Encoder : Sensor {
    Pullup pullup = Pullup::USE_EXTERN;
    Encoder(int, int, float) {}
    void init() { origin = world.turns; }
    void enableInterrupts(void (*)(), void (*)()) {}
    void handleA() {}
    void handleB() {}
};

struct BLDCDriver3PWM {
    float voltage_power_supply = 0;
    long pwm_frequency = 0;
    bool enable_active_high = true;
    BLDCDriver3PWM(int, int, int, int) {}
    int init() { return 1; }
    void disable() {}
};

struct InlineCurrentSense {
    bool skip_align = false;
    InlineCurrentSense(float, float, int, int) {}
    void linkDriver(BLDCDriver3PWM *) {}
    int init() { return 1; }
};

// A motor of 0.3 ohms and 0.25 N m / A. As in SimpleFOC, aligning sets a voltage whatever current_limit says.
struct BLDCMotor {
    TorqueControlType torque_controller = TorqueControlType::voltage;
    MotionControlType controller = MotionControlType::velocity;
    Direction sensor_direction = UNKNOWN;
    struct {
        float P, I;
    } PID_current_q, PID_current_d;
    float current_limit = 2, voltage_limit = 12, voltage_sensor_align = 3, zero_electric_angle = NOT_SET, amps = 0;
    InlineCurrentSense *currents = nullptr;
    int8_t enabled = 0;
    BLDCMotor(int, float, float) {}
    void linkSensor(Sensor *) {}
    void linkDriver(BLDCDriver3PWM *) {}
    void linkCurrentSense(InlineCurrentSense *given) { currents = given; }
    int init() { return enable(), 1; }
    int initFOC()
    {
        if (!_isset(zero_electric_angle) || !sensor_direction || (currents && !currents->skip_align)) {
            world.align_amps = voltage_sensor_align / 0.3f;
        }
        return torque_controller != TorqueControlType::voltage && controller == MotionControlType::torque;
    }
    void enable() { world.motor_on = enabled = 1; }
    void disable() { world.motor_on = enabled = 0; }
    void move(float target) { amps = enabled ? fminf(fmaxf(target, -current_limit), current_limit) : amps; }
    void loopFOC() { world.torque = 0.25f * amps; }
};
