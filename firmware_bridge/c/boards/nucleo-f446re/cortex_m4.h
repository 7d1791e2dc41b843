/* The Cortex-M4's own registers, named as in stm32f446.h.
 *
 * ST's SVD leaves them out, so the tests look them up in another vendor's SVD for the same processor.
 */
#ifndef CORTEX_M4_H
#define CORTEX_M4_H

#define SYSTICK_BASE 0xE000E010u
#define SYSTICK_CSR 0x00u
#define SYSTICK_CSR_ENABLE 0x00000001u
#define SYSTICK_CSR_TICKINT 0x00000002u
#define SYSTICK_CSR_CLKSOURCE 0x00000004u
#define SYSTICK_RVR 0x04u
#define SYSTICK_CVR 0x08u

#define SCB_BASE 0xE000E000u
#define SCB_VTOR 0xD08u
#define SCB_CPACR 0xD88u
#define SCB_CPACR_CP10 0x00300000u
#define SCB_CPACR_CP11 0x00C00000u

#endif
