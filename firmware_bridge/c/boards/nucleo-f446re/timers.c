/* Quadrature encoders and PWM. Every timer is used as a 16-bit one, so that any of the six will do. */
#include "chip.h"

#define COUNT_ALL_EDGES 3u
#define OWN_INPUT 1u
#define FILTER_8_SAMPLES 3u /* ignores spikes under 95 ns (48 ns on TIM1 and TIM8) */
#define PWM_HIGH_FIRST 6u

static void timer_clock_enable(uint32_t timer)
{
    switch (timer) {
    case TIM1_BASE: clock_enable(RCC_APB2ENR, RCC_APB2ENR_TIM1EN); break;
    case TIM2_BASE: clock_enable(RCC_APB1ENR, RCC_APB1ENR_TIM2EN); break;
    case TIM3_BASE: clock_enable(RCC_APB1ENR, RCC_APB1ENR_TIM3EN); break;
    case TIM4_BASE: clock_enable(RCC_APB1ENR, RCC_APB1ENR_TIM4EN); break;
    case TIM5_BASE: clock_enable(RCC_APB1ENR, RCC_APB1ENR_TIM5EN); break;
    case TIM8_BASE: clock_enable(RCC_APB2ENR, RCC_APB2ENR_TIM8EN); break;
    default: break;
    }
}

chip_counter encoder_start(const chip_encoder *encoder)
{
    const uint32_t timer = encoder->timer;

    timer_clock_enable(timer);
    pin_as_function(encoder->a, encoder->function, PULL_UP); /* many encoders have open collectors */
    pin_as_function(encoder->b, encoder->function, PULL_UP);
    AT(timer, TIM_CCMR1) = FIELD(TIM_CCMR1_CC1S, OWN_INPUT) | FIELD(TIM_CCMR1_IC1F, FILTER_8_SAMPLES) |
                           FIELD(TIM_CCMR1_CC2S, OWN_INPUT) | FIELD(TIM_CCMR1_IC2F, FILTER_8_SAMPLES);
    AT(timer, TIM_CCER) = TIM_CCER_CC1E | TIM_CCER_CC2E;
    AT(timer, TIM_SMCR) = FIELD(TIM_SMCR_SMS, COUNT_ALL_EDGES);
    AT(timer, TIM_ARR) = UINT16_MAX;
    AT(timer, TIM_CR1) = TIM_CR1_CEN;
    AT(timer, TIM_CNT) = 0u;
    return (chip_counter){timer, 0};
}

void pwm_start(const chip_pwm *pwm, uint32_t high_counts)
{
    const uint32_t timer = pwm->timer, index = pwm->channel - 1u;
    const uint32_t mode = FIELD(TIM_CCMR1_OC1M, PWM_HIGH_FIRST) | TIM_CCMR1_OC1PE;

    timer_clock_enable(timer);
    AT(timer, TIM_PSC) = pwm->prescaler;
    AT(timer, TIM_ARR) = pwm->period - 1u;
    AT(timer, index < 2u ? TIM_CCMR1 : TIM_CCMR2) |= mode << (8u * (index % 2u));
    AT(timer, TIM_CCER) |= TIM_CCER_CC1E << (4u * index);
    if (timer == TIM1_BASE || timer == TIM8_BASE) {
        AT(timer, TIM1_BDTR) = TIM1_BDTR_MOE;
    }
    pwm_write(pwm, high_counts);
    AT(timer, TIM_CR1) = TIM_CR1_CEN;
    pin_as_function(pwm->pin, pwm->function, PULL_DOWN);
}

void pwm_write(const chip_pwm *pwm, uint32_t high_counts)
{
    AT(pwm->timer, TIM_CCR1 + 4u * (pwm->channel - 1u)) = high_counts;
    AT(pwm->timer, TIM_EGR) = TIM_EGR_UG;
}
