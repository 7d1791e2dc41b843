#include "world.h"

#define LOOP_US 40u
#define TIMER_US 10u

world_state world;
void (*world_timer)(void);

void run_for(uint32_t microseconds)
{
    for (const uint32_t began = world.microseconds; world.microseconds - began < microseconds;) {
        loop();
        for (unsigned n = 0; world_timer && n < LOOP_US / TIMER_US; n++) {
            world_timer();
        }
        world.microseconds += LOOP_US;
    }
}
