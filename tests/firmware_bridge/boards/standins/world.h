/* The bench as the stand-ins see it. test_export.py fills it in and reads it. */
#ifndef WORLD_H
#define WORLD_H

#include <stdint.h>

typedef struct {
    double turns; /* of the motor's shaft, from an arbitrary mark */
    float torque;
    uint32_t motor_on, stop_open, microseconds;
    uint32_t received_count, received_at, sent_count, room;
    uint8_t received[512], sent[512];
} world_state;

#ifdef __cplusplus
extern "C" {
#endif
extern world_state world;
void setup(void);
void loop(void);
#ifdef __cplusplus
}
#endif

#endif
