// A brushless motor under SimpleFOC 2.4 or later, with a three-PWM driver.
#pragma once
#include <SimpleFOC.h>

#include "Board.h"

namespace parts {

struct BrushlessSettings {
    int polePairs;
    float resistance, inductance, kv; // NOT_SET where the rig file gives none
    float torqueConstant, supplyVolts, mostAmps;
    float zeroElectricAngle;
    Direction sensorDirection;
    uint32_t pwmHz;
    bool enableActiveHigh, currentsAligned;
};

class Brushless {
public:
    Brushless(const BrushlessSettings &settings, int a, int b, int c, int enable)
        : settings(settings), motor(settings.polePairs, settings.resistance, settings.kv), driver(a, b, c, enable)
    {
    }

    // With no `currents`, SimpleFOC estimates the current from the resistance and the speed.
    void begin(Sensor &sensor, InlineCurrentSense *currents, bool mayMove)
    {
        driver.voltage_power_supply = settings.supplyVolts;
        driver.pwm_frequency = settings.pwmHz;
        driver.enable_active_high = settings.enableActiveHigh;
        if (!driver.init()) {
            return;
        }
        driver.disable();
        motor.linkDriver(&driver);
        motor.linkSensor(&sensor);
        motor.controller = MotionControlType::torque;
        motor.torque_controller = currents ? TorqueControlType::foc_current : TorqueControlType::estimated_current;
        motor.current_limit = settings.mostAmps;
        motor.voltage_limit = settings.supplyVolts / 2;
        // Aligning sets a voltage, and knows nothing of current_limit. The rest is for the back-EMF of a swinging load.
        motor.voltage_sensor_align = ALIGNING_SHARE * settings.mostAmps * settings.resistance;
        motor.zero_electric_angle = settings.zeroElectricAngle;
        motor.sensor_direction = settings.sensorDirection;
        if (mayMove && (!currents || beginCurrents(*currents))) {
            align();
        }
    }

    void drive(float effort, bool enabled)
    {
        if (!ready) {
            return;
        }
        if (enabled && !motor.enabled) {
            motor.enable();
        } else if (!enabled && motor.enabled) {
            motor.disable();
        }
        motor.move(effort / settings.torqueConstant);
        update(); // at once, and not after the tick's work
    }

    void update()
    {
        if (ready && motor.enabled) {
            motor.loopFOC();
        }
    }

    bool ok() const { return ready; }

private:
    static constexpr float CURRENT_LOOP_PER_S = 1000.0f, ALIGNING_SHARE = 0.6f;

    bool isAligned() const { return _isset(settings.zeroElectricAngle); }

    bool beginCurrents(InlineCurrentSense &currents)
    {
        // SimpleFOC's own gains suit a gimbal motor, and are far too high for one of low resistance.
        motor.PID_current_q.P = motor.PID_current_d.P = CURRENT_LOOP_PER_S * settings.inductance;
        motor.PID_current_q.I = motor.PID_current_d.I = CURRENT_LOOP_PER_S * settings.resistance;
        currents.linkDriver(&driver);
        motor.linkCurrentSense(&currents);
        currents.skip_align = settings.currentsAligned;
        return currents.init();
    }

    void align()
    {
        Serial.println("Upright: starting the motor");
        ready = motor.init() && motor.initFOC();
        motor.disable();
        if (ready && !isAligned()) {
            Serial.print("Upright: zero_electric_angle = ");
            Serial.print(motor.zero_electric_angle, 4);
            Serial.print(", sensor_direction = ");
            Serial.println(static_cast<int>(motor.sensor_direction));
        }
    }

    const BrushlessSettings settings;
    BLDCMotor motor;
    BLDCDriver3PWM driver;
    bool ready = false;
};

} // namespace parts
