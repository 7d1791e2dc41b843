#include "world.h"

#define LOOP_US 40u

world_state world;

void run_for(uint32_t microseconds)
{
    for (; microseconds >= LOOP_US; microseconds -= LOOP_US, world.microseconds += LOOP_US) {
        loop();
    }
}
