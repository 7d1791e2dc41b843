/* Upright's firmware as an Arduino library. See README.md. */
#ifndef UPRIGHT_ARDUINO_H
#define UPRIGHT_ARDUINO_H

#include <Arduino.h>

#include "core/upright_port.h"
#include "core/upright_settings.h"

static_assert(sizeof(int) >= 4, "Upright needs a 32-bit board with an FPU, such as a Teensy 4, an ESP32 or an STM32F4.");

namespace Upright {

/* Called in every tick, as upright_port_sense and upright_port_drive are in core/upright_port.h. */
using Sense = void (*)(upright_sensors &sensors);
using Drive = void (*)(const upright_drive &drive, bool armed);

/* Call last in setup(), with the actuator off and `link` open at UPRIGHT_BAUD. `alive` is called after every tick. */
bool begin(Stream &link, Sense sense, Drive drive, void (*alive)() = nullptr, const upright_storage *storage = nullptr);

/* Call from loop(), at least four times in a tick. It never waits. */
void update();

} // namespace Upright

#endif
