// SimpleFOC's sensors, as counts that go on from turn to turn.
#pragma once
#include <SimpleFOC.h>

namespace parts {

// Whole turns are kept apart, since a float angle loses counts as it grows.
inline int32_t countsOf(Sensor &sensor, int32_t turnCounts)
{
    sensor.update();
    const int32_t within = lroundf(sensor.getMechanicalAngle() * (turnCounts / _2PI));
    return static_cast<int32_t>(static_cast<uint32_t>(sensor.getFullRotations()) * turnCounts + within);
}

// Counts from 0 at the last reset, by an interrupt at each edge.
class Quadrature {
public:
    Quadrature(int a, int b, int32_t turnCounts) : sensor(a, b, turnCounts / 4.0f), turnCounts(turnCounts) {}

    void begin(void (*onA)(), void (*onB)())
    {
        sensor.pullup = Pullup::USE_INTERN; // many encoders have open collectors
        sensor.init();
        sensor.enableInterrupts(onA, onB);
    }

    int32_t counts() { return countsOf(sensor, turnCounts); }
    bool ok() const { return true; }

    Encoder sensor;

private:
    const int32_t turnCounts;
};

// The absolute sensors give their place in the turn. The core counts from the zero that `upright check` has stored.
class As5600 {
public:
    void begin()
    {
        sensor.init();
        Wire.setClock(400000);
        Wire.beginTransmission(ADDRESS);
        Wire.write(FILTER_REGISTER);
        Wire.write(FASTEST_FILTER); // at power-on its filter lags by 2.2 ms
        found = Wire.endTransmission() == 0 && seesMagnet();
    }

    int32_t counts() { return countsOf(sensor, 4096); }
    bool ok() const { return found && sensor.currWireError == 0; }

    MagneticSensorI2C sensor{AS5600_I2C};

private:
    static constexpr uint8_t ADDRESS = 0x36, FILTER_REGISTER = 0x07, FASTEST_FILTER = 0x03;
    static constexpr uint8_t STATUS_REGISTER = 0x0B, MAGNET_DETECTED = 0x20;

    static bool seesMagnet()
    {
        Wire.beginTransmission(ADDRESS);
        Wire.write(STATUS_REGISTER);
        Wire.endTransmission(false);
        return Wire.requestFrom(ADDRESS, static_cast<uint8_t>(1)) == 1 && (Wire.read() & MAGNET_DETECTED);
    }

    bool found = false;
};

class As5048a {
public:
    explicit As5048a(int select) : sensor(AS5048_SPI, select) {}

    void begin() { sensor.init(); }
    int32_t counts() { return countsOf(sensor, 16384); }
    bool ok() const { return true; }

    MagneticSensorSPI sensor;
};

} // namespace parts
