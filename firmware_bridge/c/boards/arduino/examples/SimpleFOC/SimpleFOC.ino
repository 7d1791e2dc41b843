// Upright on a brushless motor under SimpleFOC's current control, with the motor's sensor as the rig's encoder.
//
// Reset the board with the rig at rest at its encoder_zero. SimpleFOC then turns the motor to align it, which a heavy
// load prevents: align once without the load, and set motor.zero_electric_angle and motor.sensor_direction below.
#include <SimpleFOC.h>
#include <Upright.h>

static_assert(UPRIGHT_INPUTS == 1 && UPRIGHT_ENCODERS == 1 && UPRIGHT_DIRECT_STATES == 0,
              "This example has one motor and one encoder. Add your others to sense() and drive().");

const float TORQUE_PER_AMP = 0.05f; // N m / A, at the rig's shaft
const float SUPPLY_VOLTS = 12.0f;
const int STOP_PIN = 2; // a switch to ground that opens to stop

BLDCMotor motor(11);                                  // pole pairs
BLDCDriver3PWM driver(9, 5, 6, 8);                    // three phases and the enable
MagneticSensorSPI sensor(AS5147_SPI, 10);             // chip select
InlineCurrentSense currents(0.01f, 50.0f, A0, A2);    // shunt in ohms, gain, two phases

bool motorReady = false;
int32_t countsAtReset = 0;

// Whole turns are kept apart, since a float angle loses counts as it grows.
int32_t counts()
{
    const int32_t within = lroundf(sensor.getMechanicalAngle() * (UPRIGHT_FIRST_ENCODER_COUNTS / _2PI));
    return sensor.getFullRotations() * UPRIGHT_FIRST_ENCODER_COUNTS + within;
}

void sense(upright_sensors &sensors)
{
    sensor.update();
    sensors.counts[UPRIGHT_FIRST_ENCODER_STATE] = counts() - countsAtReset;
    sensors.emergency_stop = digitalRead(STOP_PIN) == HIGH;
    sensors.board_fault = !motorReady;
}

void drive(const upright_drive &command, bool)
{
    if (!motorReady) {
        return;
    }
    if (command.enabled && !motor.enabled) {
        motor.enable();
    } else if (!command.enabled && motor.enabled) {
        motor.disable();
    }
    motor.move(command.effort[0] / TORQUE_PER_AMP);
    motor.loopFOC(); // at once, and not after the tick's work
}

void setup()
{
    Serial.begin(UPRIGHT_BAUD);
    pinMode(STOP_PIN, INPUT_PULLUP);

    sensor.init();
    sensor.update();
    countsAtReset = counts();
    motor.linkSensor(&sensor);

    driver.voltage_power_supply = SUPPLY_VOLTS;
    const bool driverReady = driver.init();
    motor.linkDriver(&driver);
    currents.linkDriver(&driver);
    const bool currentsReady = currents.init();
    motor.linkCurrentSense(&currents);

    motor.torque_controller = TorqueControlType::foc_current;
    motor.controller = MotionControlType::torque;
    motor.current_limit = fmaxf(upright_rig.input_high[0], -upright_rig.input_low[0]) / TORQUE_PER_AMP;
    // Aligning moves the motor, so not while the emergency stop is open.
    if (driverReady && currentsReady && digitalRead(STOP_PIN) == LOW) {
        motor.init();
        motorReady = motor.initFOC();
        motor.disable();
    }

    Upright::begin(Serial, sense, drive);
}

void loop()
{
    if (motorReady) {
        motor.loopFOC();
    }
    Upright::update();
}
